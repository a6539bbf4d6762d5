# The benchmark's task, in Gymnasium's Pendulum-v1.
demo: pendulum
