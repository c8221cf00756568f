# With no _target_, every solver uses the optimal-filter loss. Any other needs solver=minibatch.
{}
