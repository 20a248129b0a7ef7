"""What every package builds on. It imports none of them, and nothing in it is public."""
