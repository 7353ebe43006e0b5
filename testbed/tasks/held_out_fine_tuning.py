"""Three fine-tuning tasks whose models played no part in the optimizer's design.

They were fixed before it first ran on them. Change nothing in the optimizer because of
what they show, or they are held out no longer.

The speech is Asterisk's English telephone prompts, recorded by Allison Smith (CC BY-SA
3.0). They are in Debian's package `asterisk-core-sounds-en-wav`.
"""

import gzip
import itertools
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen as nn
from scipy.io import wavfile
from scipy.signal import resample_poly

from testbed.pretrained import distilbert, hub, pythia, whisper
from testbed.tasks.data import installed, next_token, quotations_by_topic, split
from testbed.tasks.held_out import source_files
from testbed.tasks.task import Data, Task, with_new_head

ALPHABET = "_abcdefghijklmnopqrstuvwxyz' "  # The first is CTC's blank, and pads a text.
MAX_SECONDS, MAX_LETTERS = 3, 60


def capitals() -> Task:
    """Two layers of DistilBERT, which reads no case, tag a quotation's words by case.

    The tags are lower case, a first capital, all capitals, and no letter.
    """
    encode, rows = hub.tokenizer(distilbert.MODEL).encode, []
    for text in itertools.chain.from_iterable(quotations_by_topic()):
        row = []
        for word in re.findall(r"[A-Za-z]+|\S", text):
            tag = [word.islower(), word.istitle(), word.isupper(), True].index(True)
            row += [(token, tag) for token in encode(word).ids[1:-1] if token]
        rows += [row[:16]] if len(row) >= 16 else []
    tokens, tags = np.moveaxis(rows, -1, 0)
    words, tokens = np.unique(tokens, return_inverse=True)
    return with_new_head(
        distilbert,
        split(tokens, tags),
        150,
        16,
        cut=lambda weights: distilbert.with_words(weights, words),
    )


def prompts() -> tuple[np.ndarray, np.ndarray]:
    """The short ones whose text is all words: their spectrograms, and their letters."""
    package, length = "asterisk-core-sounds-en", MAX_SECONDS * whisper.SAMPLE_RATE
    folder = installed("/usr/share/asterisk/sounds/en", f"{package}-wav")
    listing = installed(f"/usr/share/doc/{package}/core-sounds-en.txt.gz", package)
    lines = gzip.decompress(listing.read_bytes()).decode().lower()
    sounds, texts = [], []
    for name, text in re.findall(r"^([\w/-]+): ([a-z' .,?!-]+)$", lines, re.MULTILINE):
        path, text = folder / f"{name}.wav", " ".join(re.findall("[a-z']+", text))
        if path.exists() and 0 < len(text) <= MAX_LETTERS:
            rate, samples = wavfile.read(path)
            sound = resample_poly(samples / 2**15, whisper.SAMPLE_RATE, rate)
            if len(sound) <= length:
                sounds.append(np.pad(sound, (0, length - len(sound))))
                texts.append([*map(ALPHABET.index, text.ljust(MAX_LETTERS, "_"))])
    return whisper.log_mel(np.array(sounds)), np.array(texts)


def speech() -> Task:
    """Whisper's encoder and a new head learn to spell. The loss is CTC's, by letter."""
    whisper.check()
    (spectrograms, letters), head = prompts(), nn.Dense(len(ALPHABET))

    def init(key: jax.Array) -> Any:
        encoder = whisper.pretrained(frames=spectrograms.shape[1])
        return encoder, head.init(key, jnp.zeros(whisper.WIDTH))

    def loss(params: Any, batch: Data) -> jax.Array:
        logits = head.apply(params[1], whisper.features(params[0], batch[0]))
        is_padding = jnp.float32(batch[1] == 0)
        losses = optax.ctc_loss(logits, 0 * logits[..., 0], batch[1], is_padding)
        return losses.sum() / jnp.sum(1 - is_padding)

    data = split(spectrograms, letters)
    return Task(init, loss, *data, 250, 4, outputs=len(ALPHABET))


def source_code() -> Task:
    """All of Pythia-14M sees 256,000 tokens of Python's source code, once."""
    pythia.check()
    text = b"".join(source_files())[:1_500_000].decode(errors="ignore")
    tokens = hub.tokenizer(pythia.MODEL).encode(text).ids
    words, tokens = np.unique(tokens, return_inverse=True)
    data = next_token(tokens, 32, most=400)
    task = Task(lambda _: pythia.pretrained(words), pythia.loss, *data, 2000, 4)
    return task._replace(is_one_pass=True)


TASKS = {task.__name__: task for task in (capitals, speech, source_code)}
