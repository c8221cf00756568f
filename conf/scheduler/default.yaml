# With no _target_, each solver lowers the learning rate in the way that suits it.
{}
