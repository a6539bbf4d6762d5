# The benchmark's task, in Gymnasium's Acrobot-v1.
demo: acrobot
