"""The version, apart so that any layer can state it."""

VERSION = "0.3.0"
