"""For a user's model, of which nothing is known: these measure its noise and find their steps."""
