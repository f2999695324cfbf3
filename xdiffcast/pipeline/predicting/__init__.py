"""From a model and observations to a prediction, and from that to a labelled product."""
