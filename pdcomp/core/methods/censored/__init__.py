"""Values beyond detection limits. Begin with `model`, and then `tobit`."""
