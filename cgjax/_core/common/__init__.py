"""What the three rooms share: the options, the metric's protocol, and what passes between them."""
