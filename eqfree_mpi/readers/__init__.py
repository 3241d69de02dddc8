"""Users' tables. docs/files.md says what is accepted."""
