from tests.speaker.conftest import listener, speaker

__all__ = ["listener", "speaker"]
