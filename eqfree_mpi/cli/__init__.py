"""The command line: a module for each command, with a function `run(arguments, comm)`."""
