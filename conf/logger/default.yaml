# TensorBoard, where there is a folder for it: in run, and with trainer.log_dir.
{}
