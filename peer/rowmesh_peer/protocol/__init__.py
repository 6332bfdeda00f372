"""What peers say to each other. No sockets, no wall clock and no hidden randomness."""
