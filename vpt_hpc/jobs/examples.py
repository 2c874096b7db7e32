"""The example jobs that ship in the package."""

from importlib.resources import files

from ..errors import unknown_name


def _examples() -> dict[str, str]:
    """Jobs go by their stem, and the files that they need by their whole name."""
    found = sorted(files("vpt_hpc.examples").iterdir(), key=lambda file: file.name)
    return {
        file.name.removesuffix(".toml"): file.read_text("utf-8")
        for file in found
        if file.name.endswith((".toml", ".py", ".csv")) and not file.name.startswith("_")
    }


def example(name: str) -> str:
    examples = _examples()
    if (stem := name.removesuffix(".toml")) not in examples:
        raise unknown_name("example", name, examples)
    return examples[stem]


def list_examples() -> str:
    """Each name with the first line of its file."""
    titles = {name: text.partition("\n")[0].strip('#" ') for name, text in _examples().items()}
    width = max(map(len, titles))
    return "".join(f"{name:{width}}  {title}\n" for name, title in titles.items())
