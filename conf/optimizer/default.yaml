# With no _target_, trainer.optimizer names it.
{}
