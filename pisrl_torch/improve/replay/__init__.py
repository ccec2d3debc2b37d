"""The replay update of `pisrl_plus`: twin critics and an actor that use every step many times."""
