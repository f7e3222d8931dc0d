"""A user's file of tiny Hugging Face models, made from configs."""

import datasets
import peft
import torch
import transformers
from tokenizers import Tokenizer, models

from tests.neural import texts

SIZES = {"vocab_size": texts.WORDS, "pad_token_id": 0}


def bert(head="Sequence", labels=3):
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    config = transformers.BertConfig(
        num_hidden_layers=1, num_labels=labels, initializer_range=0.2, **sizes, **SIZES
    )
    return getattr(transformers, f"BertFor{head}Classification")(config)


def gpt():
    sizes = {"n_embd": 16, "n_layer": 1, "n_head": 2, "n_positions": 8}
    config = transformers.GPT2Config(bos_token_id=0, eos_token_id=0, **sizes, **SIZES)
    return transformers.GPT2LMHeadModel(config)


def t5():
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2}
    config = transformers.T5Config(decoder_start_token_id=0, **sizes, **SIZES)
    return transformers.T5ForConditionalGeneration(config)


def base():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return bert()


def lora():
    config = peft.LoraConfig(task_type="SEQ_CLS", r=2, target_modules=["query", "value"])
    return peft.get_peft_model(base(), config)


class Wrapped(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = lora()

    def forward(self, **batch):
        return self.inner(**batch)


_words = models.WordLevel({str(word): word for word in range(texts.WORDS)}, unk_token="1")
padding = transformers.DataCollatorWithPadding(
    transformers.PreTrainedTokenizerFast(tokenizer_object=Tokenizer(_words), pad_token="0")
)


def table(agent=99):
    """Site 1 has no rows of the first class, so it numbers the others from 0."""
    rows = [row for row in texts.worded(agent) if agent != 1 or row["label"] != "x"]
    return datasets.Dataset.from_list(rows).class_encode_column("label")


def encodings(agent=99):
    return [transformers.BatchEncoding(row) for row in texts.rows(agent)]


def splits(agent=99):
    return datasets.DatasetDict(train=table(agent))


def stream(agent=99):
    return table(agent).to_iterable_dataset()
