# The benchmark's task, in Gymnasium's CartPole-v1.
demo: cartpole
