import importlib.metadata
import importlib.util
import pathlib
import re
import subprocess
import sys

SOURCE = ""  # Optional: "git+" and the repository's URL, or the path of a wheel or a zip.

needed = ["matplotlib"]
missing = [name for name in needed if not importlib.util.find_spec(name)]
missing = ["scikit-learn" if name == "sklearn" else name for name in missing]
if not getattr(importlib.util.find_spec("jbarons"), "origin", None):  # A clone's folder has none.
    if not SOURCE and "google.colab" in sys.modules:
        print("Choose jbarons's wheel, or a zip of its repository.")
        for name, content in importlib.import_module("google.colab.files").upload().items():
            SOURCE = str(pathlib.Path(re.sub(r" \(\d+\)", "", name)).absolute())
            pathlib.Path(SOURCE).write_bytes(content)
    if SOURCE:
        missing.append(SOURCE)
    else:
        print("jbarons is not installed yet. Set SOURCE above, and run this cell again.")
if missing:  # Naming the JAX that is here keeps pip from replacing it, which would lose the GPU.
    here = [name for name in ("jax", "jaxlib", "optax") if importlib.util.find_spec(name)]
    kept = [f"{name}=={importlib.metadata.version(name)}" for name in here]
    subprocess.check_call([sys.executable, "-m", "pip", "install", "--quiet", *missing, *kept])
    importlib.invalidate_caches()
