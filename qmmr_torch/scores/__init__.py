"""From one term an episode to every interval. Nothing here knows how the terms were made."""
