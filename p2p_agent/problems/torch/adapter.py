"""The folder that `PeftModel.from_pretrained` loads, for a module that is or holds such a model."""

import logging
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from p2p_agent.files.atomic import replacing
from p2p_agent.user_code.tracebacks import describe

log = logging.getLogger(__name__)

_OFFLINE = {"save_embedding_layers": False}  # or PEFT asks the hub whether they were resized


def _models(module: Any) -> dict[str, Any]:
    kind = getattr(sys.modules.get("peft"), "PeftModel", ())
    return {name: part for name, part in module.named_modules() if isinstance(part, kind)}


def save(module: Any, folder: Path) -> None:
    """Several models get a subfolder each. A new folder appears whole, and so does each file."""
    if not (models := _models(module)):
        return
    with TemporaryDirectory(".partial", f".{folder.name}.", folder.parent) as temporary:
        written, new = Path(temporary, "written"), Path(temporary, "new")
        try:
            for name, model in models.items():
                model.save_pretrained(str(written / (name * (len(models) > 1))), **_OFFLINE)
        except OSError:
            raise
        except Exception as error:  # it must not cost the model
            log.warning("%s cannot be written: %s", folder, describe(error))
            return
        home = folder if folder.exists() else new
        for source in sorted(written.rglob("adapter_*.*")):  # not the blank model card
            (target := home / source.relative_to(written)).parent.mkdir(parents=True, exist_ok=True)
            with source.open("rb") as content, replacing(target) as file:
                shutil.copyfileobj(content, file)
        home.rename(folder)


def left_out(module: Any) -> list[str]:
    """The trainable parameters that its adapters lack, if it has any."""
    with suppress(Exception):  # `save` tells of that
        if saved := {
            tensor.data_ptr()
            for model in _models(module).values()
            for name in model.peft_config
            if not model.peft_config[name].is_prompt_learning  # it saves what they compute
            for tensor in sys.modules["peft"]
            .get_peft_model_state_dict(model, adapter_name=name, **_OFFLINE)
            .values()
        }:
            trained = ((name, p) for name, p in module.named_parameters() if p.requires_grad)
            return [name for name, parameter in trained if parameter.data_ptr() not in saved]
    return []
