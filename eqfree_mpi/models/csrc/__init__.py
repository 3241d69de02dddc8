"""The C extensions, and their stubs."""
