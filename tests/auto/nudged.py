"""The benchmarks' trainer, for tests that take the `nudge` fixture."""

from testbed.trainer import Trainer


def nudged_trainer(task, optimizer, nudge):
    trainer = Trainer(task, optimizer)
    init = trainer.task.init
    trainer.task = trainer.task._replace(init=lambda key: nudge(init(key)))
    return trainer
