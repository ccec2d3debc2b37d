"""The update of `pisrl_plus` that replays recorded episodes through learned models."""
