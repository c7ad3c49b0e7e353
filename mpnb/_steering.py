Field = object


class Trajectory: ...
