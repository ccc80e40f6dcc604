"""What the calls return, when that is more than a frame."""
