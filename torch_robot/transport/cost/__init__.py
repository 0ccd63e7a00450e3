"""What a pair costs, and the ways to visit pairs: whole, in tiles, near ones, best partners."""
