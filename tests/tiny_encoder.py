"""A Hugging Face encoder small enough for tests, with random weights. Nothing is downloaded."""

import re
import string

import torch

from grammar_torch.grammar.tools.toy_treebank import TOY_ENGLISH

MARKS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"]
WIDTH, WINDOW = 24, 32


def save_tiny_encoder(folder, seed=0):
    """It has a piece for each word of the toy treebank, and spells any other."""
    from transformers import BertConfig, BertModel, BertTokenizer

    letters = string.ascii_letters
    words = [*re.findall(r"'(\S+)'", TOY_ENGLISH), *letters, *".,()\"'/"]
    pieces = [*MARKS, *dict.fromkeys(words), *(f"##{letter}" for letter in letters)]
    config = BertConfig(
        vocab_size=len(pieces),
        hidden_size=WIDTH,
        num_hidden_layers=2,
        num_attention_heads=2,
        intermediate_size=WIDTH,
        max_position_embeddings=WINDOW + 2,
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model = BertModel(config)
    model.embeddings.position_embeddings.weight.data *= 0.1  # So a word is much the same anywhere.
    model.save_pretrained(folder)
    numbers = {piece: number for number, piece in enumerate(pieces)}
    BertTokenizer(vocab=numbers, do_lower_case=False).save_pretrained(folder)
    return str(folder)
