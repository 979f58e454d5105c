-- The paper's ticket system: who works here, what is open, who handles it, and what is done.
CREATE TABLE Emp (name TEXT NOT NULL PRIMARY KEY);
CREATE TABLE Ticket (id INTEGER PRIMARY KEY, descr TEXT NOT NULL);
CREATE TABLE Resp (
  emp    TEXT    NOT NULL REFERENCES Emp (name),
  ticket INTEGER NOT NULL REFERENCES Ticket (id),
  PRIMARY KEY (emp, ticket)
);
CREATE TABLE Log (ticket INTEGER PRIMARY KEY, emp TEXT NOT NULL, descr TEXT NOT NULL);

INSERT INTO Emp VALUES ('ann'), ('bob');
