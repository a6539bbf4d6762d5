"""How often the intervals behind a decision hold, on small simulated logs whose truth is known."""
