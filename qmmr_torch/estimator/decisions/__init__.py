"""From a policy's finished pass to what a decision needs beside its value."""
