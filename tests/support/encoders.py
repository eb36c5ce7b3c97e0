"""Tiny encoders with random weights, and vectors that need none."""

import numpy as np

from ppl_pos.corpus.encoder.encoded import Encoded

LETTERS = "abcdefghijklmnopqrstuvwxyz.!<>[]"


def write_encoder(folder, seed=0):
    """A BERT of 4 layers, whose pieces are letters, and which reads 40 of them at most."""
    import torch
    import transformers

    pieces = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *LETTERS, *(f"##{c}" for c in LETTERS)]
    torch.manual_seed(seed)
    config = transformers.BertConfig(
        vocab_size=len(pieces), hidden_size=16, num_hidden_layers=4, num_attention_heads=2,
        intermediate_size=16, max_position_embeddings=42, initializer_range=0.2,
    )  # fmt: skip
    transformers.BertModel(config).save_pretrained(folder)
    vocabulary = {piece: number for number, piece in enumerate(pieces)}
    transformers.BertTokenizer(vocab=vocabulary).save_pretrained(folder)
    return folder


def with_vectors(corpus, groups, weight=1.0, noise=0.2):
    """The corpus as if an encoder had put its tokens near one axis for each of the groups."""
    rows = np.eye(16)[groups] + noise * np.random.default_rng(0).normal(size=(len(groups), 16))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    projection = np.eye(17, 16, dtype=np.float32)
    return corpus._with(_encoded=Encoded("made-up", "0", weight, projection, rows.astype("f2")))
