name: minibatch
