"""All that knows a coarse equation. It judges the particle schemes, and never feeds them."""
