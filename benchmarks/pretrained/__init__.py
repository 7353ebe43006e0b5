"""What it costs to fine-tune a whole pretrained model."""
