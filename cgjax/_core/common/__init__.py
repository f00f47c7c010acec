"""What the step, the metric and the check share: the options, the metric's protocol, and what passes between them."""
