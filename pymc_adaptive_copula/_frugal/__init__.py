"""The frugal policy, which spends arithmetic to save calls of a costly likelihood."""
