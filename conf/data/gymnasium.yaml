# Logs collected in any Gymnasium environment.
env: ???
