import distcomp as dc


class Interrupted(Exception):
    pass


def interrupt(problem, path, epoch, **options):
    """Leave a checkpoint of a solve that was stopped after `epoch`."""

    def stop(record):
        if record.epoch == epoch:
            raise Interrupted

    try:
        dc.solve(problem, checkpoint=path, callback=stop, **options)
    except Interrupted:
        return
    raise AssertionError(f"the solve ended before epoch {epoch}")
