"""The containers that the engine passes around."""
