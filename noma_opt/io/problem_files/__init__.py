"""Files whose variables are the arguments of a problem. See docs/matlab.md."""
