"""What the data rule out, and what to observe next."""
