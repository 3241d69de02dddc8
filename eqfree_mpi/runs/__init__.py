"""A module for each public verb. `engine` starts, resumes and saves any of them."""
