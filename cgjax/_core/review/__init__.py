"""The review: from a point where the steps have stopped, an ending or a direction to go on along."""
