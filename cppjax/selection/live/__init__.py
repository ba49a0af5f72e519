"""An account carried on into a live stream: its gauge, its noise, and one Model that serves every account."""
