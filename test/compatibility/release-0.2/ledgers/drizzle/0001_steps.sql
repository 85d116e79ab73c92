update orders set total = total * 100;
create table plans (name text);
create view offers as table plans;
commit;
alter table orders add constraint small check (total < 150);
