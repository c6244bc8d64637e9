"""Load a Hugging Face encoder by name, or rebuild a fine-tuned one from a grammar's file."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from grammar_torch.errors import ConfigError, is_out_of_memory
from grammar_torch.grammar.file_format.allowance import LAYER_NUMBERS, claim
from grammar_torch.grammar.models.encoder import hub
from grammar_torch.grammar.models.encoder.pieces import Cutter, Window
from grammar_torch.grammar.models.encoder.rules import rules_of

# A configuration may name code to fetch, as a model or as an attention kernel. Neither is run.
_NO_REMOTE_CODE = {"trust_remote_code": False, "attn_implementation": "eager"}
_HOOKED = "_output_capturing_hooks_installed"
_MAX_WINDOW = 512
_PIECES_PER_BATCH = 2048


class Encoder(nn.Module):
    """A transformer that represents each word by the hidden states of its last subword piece.

    Args:
        model: A Hugging Face model. Of an encoder-decoder, only the encoder is kept.
        cutter: The tokeniser, which splits sentences into windows of pieces.
        layers: The layers whose states are concatenated. Layer 0 is the embeddings.
    """

    #: The folder or the `NAME@COMMIT` that `fetch` loaded it from.
    source = ""

    def __init__(self, model: Any, cutter: Cutter, layers: Sequence[int]) -> None:
        super().__init__()
        self.config = json.loads(model.config.to_json_string(use_diff=False))
        self.config.pop("_name_or_path", None)
        if getattr(model, "pooler", None) is not None and model.config.model_type != "albert":
            model.pooler = (
                None  # It is unused, and randomly initialised if the checkpoint has none.
            )
        self.model = model.get_encoder() if model.config.is_encoder_decoder else model
        self.cutter, self.layers = cutter, list(layers)
        self.width = len(self.layers) * model.config.hidden_size

    def __getstate__(self) -> dict[str, Any]:
        """Take off the hooks that collect the hidden states, which cannot be pickled.

        transformers puts them on again in the next pass.
        """
        if hooked := [part for part in self.modules() if getattr(part, _HOOKED, False)]:
            for hooks in (part._forward_hooks for part in self.modules()):
                for key, hook in list(hooks.items()):
                    if getattr(hook, "__name__", "") == "output_capturing_hook":
                        del hooks[key]
            for part in hooked:
                setattr(part, _HOOKED, False)
        return super().__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """transformers gives hidden states only for classes that this process has constructed."""
        super().__setstate__(state)
        with _transformers(), torch.device("meta"):
            type(self.model)(self.model.config)

    @classmethod
    def fetch(cls, name: str, layers: Sequence[int] | None = None) -> "Encoder":
        """Load a pretrained encoder, without the layers above the highest of `layers`.

        Args:
            name: A Hugging Face `NAME` or `NAME@REVISION`, or a folder from `save_pretrained`.
            layers: The layers to read. The default is up to four from the middle.

        Raises:
            ConfigError: The model or its tokeniser cannot be loaded, or needs code of its own.
        """
        with _transformers() as library:
            try:
                encoder, source = hub.load_commit(name, partial(cls._load, library, layers))
            except Exception as error:  # transformers' dependencies each raise their own classes.
                if isinstance(error, ConfigError) or is_out_of_memory(error):
                    raise
                reason = str(error).strip().partition("\n")[0]
                raise ConfigError(
                    f"The encoder {name!r} cannot be loaded ({reason}). Give a Hugging Face name, "
                    "such as FacebookAI/roberta-base, or a folder from save_pretrained with "
                    "a model and its tokeniser. An encoder that needs its own code is refused."
                ) from error
        encoder.source = source
        return encoder.eval()

    @classmethod
    def _load(
        cls, library: Any, layers: Sequence[int] | None, name: str, **where: Any
    ) -> "Encoder":
        config = library.AutoConfig.from_pretrained(name, trust_remote_code=False, **where)
        layers = _checked_layers(layers, config.num_hidden_layers)
        config.num_hidden_layers = max(*layers, 1)
        if getattr(config, "layer_types", None):
            config.layer_types = config.layer_types[: config.num_hidden_layers]
        tokeniser = library.AutoTokenizer.from_pretrained(name, trust_remote_code=False, **where)
        if len(tokeniser) <= len(tokeniser.all_special_ids):
            raise FileNotFoundError("it has no tokeniser")
        model, loading = library.AutoModel.from_pretrained(
            name,
            config=config,
            dtype=torch.float32,
            output_loading_info=True,
            use_kernels=False,  # On a GPU it would fetch native code from the Hub.
            **_NO_REMOTE_CODE,
            **where,
        )
        if missing := sorted(key for key in loading["missing_keys"] if "pooler" not in key):
            raise ValueError(f"it has no weights for {missing[0]}")
        # RoBERTa reserves its first two position embeddings.
        positions = getattr(config, "max_position_embeddings", 0) - 2
        window = min(tokeniser.model_max_length, _MAX_WINDOW)
        window = min(window, positions) if positions > 0 else window
        cutter = Cutter(tokeniser.backend_tokenizer, window, tokeniser.unk_token_id or 0)
        return cls(model, cutter, layers)

    @classmethod
    def from_description(cls, description: Mapping[str, Any], layers: Sequence[int]) -> "Encoder":
        """Rebuild an encoder, with random weights, from the result of `describe`."""
        with _transformers() as library:
            from tokenizers import Tokenizer

            _claim_counts(description["config"])
            try:
                config = library.AutoConfig.for_model(**description["config"])
                model = library.AutoModel.from_config(config, **_NO_REMOTE_CODE)
                tokeniser = Tokenizer.from_str(description["tokeniser"])
            except Exception as error:  # `tokenizers` even raises plain `Exception`.
                if is_out_of_memory(error):
                    raise
                raise ValueError(f"the encoder or its tokeniser cannot be read: {error}") from error
        layers = _checked_layers(layers, config.num_hidden_layers)
        return cls(model, Cutter(tokeniser, description["window"], description["unknown"]), layers)

    def describe(self) -> dict[str, Any]:
        """Return the model's configuration and the tokeniser, without weights, as JSON values."""
        cutter = self.cutter
        sizes = {"window": cutter.window, "unknown": cutter.unknown}
        return {"config": self.config, "tokeniser": cutter.tokeniser.to_str(), **sizes}

    def rules(self) -> dict[str, Any]:
        """Return what decides the states besides the weights and the pieces."""
        return rules_of(self.config, self.cutter)

    def fingerprint(self) -> str:
        """Return a hash of the weights and the tokeniser's vocabulary.

        The parameters' names are left out, because they change between versions of transformers.
        """
        digests = sorted(
            hashlib.sha256(weights.detach().contiguous().numpy().data).hexdigest()
            for name, weights in self.named_parameters()
            if "pooler" not in name
        )
        pieces = sorted(self.cutter.tokeniser.get_vocab().items())
        return hashlib.sha256(json.dumps([digests, pieces]).encode()).hexdigest()[:32]

    def forward(self, sentences: Sequence[Sequence[Window]]) -> list[Tensor]:
        """Return the hidden states `[words, width]` of each sentence, given its windows.

        Windows are batched by length, so that padding is at most a fifth of any row.
        """
        windows = [window for sentence in sentences for window in sentence]
        waiting = sorted(range(len(windows)), key=lambda at: -len(windows[at].pieces))
        states: dict[int, Tensor] = {}
        while waiting:
            longest = len(windows[waiting[0]].pieces)
            candidates = waiting[: max(1, _PIECES_PER_BATCH // longest)]
            batch = [at for at in candidates if len(windows[at].pieces) >= 0.8 * longest]
            states.update(zip(batch, self._run_batch([windows[at] for at in batch]), strict=True))
            waiting = waiting[len(batch) :]
        in_order = (states[at] for at in range(len(windows)))
        return [torch.cat([next(in_order) for _ in sentence]) for sentence in sentences]

    def _run_batch(self, windows: Sequence[Window]) -> list[Tensor]:
        """Run one batch of windows, and return the states `[words, width]` of each one's words."""
        device = next(self.parameters()).device
        rows = [torch.tensor(window.pieces) for window in windows]
        pieces = pad_sequence(rows, batch_first=True, padding_value=-1).to(device)
        hidden = self.model(
            input_ids=pieces.clamp_min(0),
            attention_mask=(pieces >= 0).long(),
            output_hidden_states=True,
        ).hidden_states
        states = torch.cat([hidden[layer] for layer in self.layers], -1)
        return [row[window.words] for row, window in zip(states, windows, strict=True)]


def _claim_counts(config: Mapping[str, Any]) -> None:
    """transformers makes lists as long as a config's counts, before it makes any tensor."""
    for name, value in config.items():
        if isinstance(value, dict) and name != "label2id":
            _claim_counts(value)
        elif isinstance(value, int) and re.search(r"(layers?|labels|blocks)$", name):
            claim(LAYER_NUMBERS * value)


def _checked_layers(layers: Sequence[int] | None, depth: int) -> list[int]:
    """Validate `layers` for a model of `depth` layers, or choose the default ones."""
    if layers is None:  # The middle layers encode the most syntax.
        return sorted({max(1, round(depth * sixths / 6)) for sixths in (2, 3, 4, 5)})
    is_listed = isinstance(layers, list | tuple) and layers
    if not is_listed or not all(type(layer) is int and 0 <= layer <= depth for layer in layers):
        raise ConfigError(f"layers is {layers!r}. Give a list of numbers from 0 to {depth}.")
    return list(layers)


@contextmanager
def _transformers() -> Iterator[Any]:
    """Import transformers, and silence its progress bars and its warnings for the duration.

    It would otherwise list the weights of the upper layers, which are left out on purpose.
    """
    try:
        import transformers
    except ImportError as error:
        raise ConfigError(
            f"An encoder grammar needs the transformers package ({error}). Install it with "
            "pip install 'transformers>=5,<6', or in a clone with pip install '.[encoder]'."
        ) from error
    logging = transformers.utils.logging
    verbosity, had_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield transformers
    finally:
        logging.set_verbosity(verbosity)
        if had_bars:
            logging.enable_progress_bar()
