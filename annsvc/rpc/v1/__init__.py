"""Generated from protos/annsvc/v1 by protos/generate.py."""
