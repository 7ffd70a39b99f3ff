"""How a chain starts, and when and from what its proposal is refitted."""
