"""Many stars in one command."""
