"""The model-based update: policy search on rollouts of recorded episodes."""
