"""What a row's context alone leads one to expect of its parts.

Start at ``model``, which adds up ``trend``, ``season`` and ``process``.
"""
