"""Smoluchowski's equation, solved directly. It judges the particle schemes and never feeds them."""
