import pytest


@pytest.fixture
def save(tmp_path):
    """Write each text to a file of its own, with a slash between lines, and give their paths."""

    def write(*texts):
        paths = [tmp_path / f"{number}.csv" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text.replace(" / ", "\n") + "\n", encoding="utf-8")
        return paths

    return write
