CREATE TABLE Department (name TEXT NOT NULL PRIMARY KEY, monthly_budget DECIMAL(10, 2) NOT NULL);
CREATE TABLE Employee (name TEXT NOT NULL PRIMARY KEY, department TEXT NOT NULL REFERENCES Department (name));
CREATE TABLE Approver (name TEXT NOT NULL PRIMARY KEY REFERENCES Employee (name));
CREATE TABLE Expense (
  id     INTEGER PRIMARY KEY,
  author TEXT           NOT NULL REFERENCES Employee (name),
  amount DECIMAL(10, 2) NOT NULL,
  due    DATETIME       NOT NULL, -- edit it at any time
  state  TEXT           NOT NULL
);
CREATE TABLE Payment (
  expense    INTEGER PRIMARY KEY REFERENCES Expense (id),
  department TEXT           NOT NULL REFERENCES Department (name),
  year       INTEGER        NOT NULL,
  month      INTEGER        NOT NULL,
  amount     DECIMAL(10, 2) NOT NULL
);
CREATE TABLE Reminder (id INTEGER PRIMARY KEY, item INTEGER NOT NULL REFERENCES Expense (id), stage TEXT NOT NULL);
CREATE TABLE Escalation (expense INTEGER PRIMARY KEY REFERENCES Expense (id), at DATETIME NOT NULL);
CREATE TABLE Report (day DATE NOT NULL PRIMARY KEY, open INTEGER NOT NULL, amount DECIMAL(10, 2) NOT NULL);

INSERT INTO Department VALUES ('lab', 1000), ('sales', 2500);
INSERT INTO Employee VALUES ('ann', 'lab'), ('bob', 'lab'), ('cho', 'sales'), ('dev', 'sales');
INSERT INTO Approver VALUES ('bob'), ('cho'), ('dev');
