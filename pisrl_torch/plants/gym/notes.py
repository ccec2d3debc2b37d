"""What must be said about an environment, but is no reason to refuse it."""


class Notes(list[str]):
    def add(self, *notes: str | None) -> None:
        """Each is said once."""
        self.extend(note for note in notes if note is not None and note not in self)
