_target_: lightning.pytorch.loggers.logger.DummyLogger
