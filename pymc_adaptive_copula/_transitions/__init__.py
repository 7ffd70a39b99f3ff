"""Markov transitions that leave the target invariant, one implementation each."""
