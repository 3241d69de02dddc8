"""Speed as ratios measured in one run, and the size of a job."""
