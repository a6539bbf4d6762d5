# The benchmark's task, in Gymnasium's FrozenLake-v1.
demo: frozenlake
